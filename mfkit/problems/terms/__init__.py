"""The model language, and the one mechanism that turns terms into the models of blocks.

`expressions` is what users write. `layout` holds each term's model as the product of a left and a
right side, so that a `Fit` gives a model of either side. A block enters a side linearly, and
`block_models` carries the side's model over to it.
"""
