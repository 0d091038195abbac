"""Learn sparse parts of scikit-learn's handwritten digits, and save a picture of them."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits

import mfkit
from mfkit import NonNegative, TopK

images = load_digits().data  # 1797 images of 8 × 8 pixels, one in each row

# Each image is a nonnegative mix of 16 parts, and each part lights at most 8 pixels.
problem = mfkit.Factorization(images, 16, left=NonNegative(), right=NonNegative() + TopK(8))
result = mfkit.solve(problem, seed=0, progress=True)
weights, parts = result.factors
print(f"relative error {result.relative_error:.4f}. {result.status.message}")

rows = {"parts": parts, "digits": images[:16], "rebuilt": weights[:16] @ parts}
figure, grid = plt.subplots(3, 16, figsize=(12, 2.6), layout="constrained")
for axes, (title, pictures) in zip(grid, rows.items(), strict=True):
    axes[0].set_ylabel(title)
    for axis, picture in zip(axes, pictures, strict=True):
        axis.imshow(picture.reshape(8, 8), cmap="gray_r")
        axis.set(xticks=[], yticks=[])
figure.savefig("parts.png")
print("saved parts.png")
