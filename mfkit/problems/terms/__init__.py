"""The model language, and the one mechanism that turns terms into block models.

Read the modules in this order:

- `expressions` and `term` are what users write. An expression is a sum of products of `operands`.
- `layout` writes a term's model as the product of a left and a right *side*, so that a `Fit` can
  treat it as a two-factor problem, and give a block model of either side.
- A side is a linear function of each block. `block_models` uses that to turn the side's block
  model into the block's own.
- `fitted` joins these steps for one term, and `problem` for all terms.

`axes` finds which axes run over the same things, and so the components. On those, `start` draws
random factors, `balance` lowers penalties, and `diagnoses` warns of faulty ones. `named` turns
blocks into the factors that users see.
"""
