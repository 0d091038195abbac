"""Learn sparse parts of scikit-learn's handwritten digits, and save a picture of them."""

from sklearn.datasets import load_digits

import mfkit
from mfkit import NonNegative, TopK

images = load_digits().data  # 1797 images of 8 × 8 pixels, one in each row

# Each image is a nonnegative mix of 16 parts, and each part lights at most 12 pixels.
problem = mfkit.Factorization(images, 16, left=NonNegative(), right=NonNegative() + TopK(12))
result = mfkit.solve(problem, seed=0, progress=True)
parts = result.factors.right
print(f"relative error {result.relative_error:.4f}. {result.status.message}")

figure = mfkit.plot.images(parts, (8, 8), titles=[f"part {k}" for k in range(16)], label="ink")
figure.savefig("parts.png")
print("saved parts.png")
