"""The solver: arrays in, arrays out. TensorFlow is imported here and nowhere else.

`kernels`, `weights`, `stack` and `runtime` can be imported without starting TensorFlow.
"""
