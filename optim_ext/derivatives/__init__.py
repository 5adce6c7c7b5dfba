"""How far is far, and how much is noise: lengths, noise, differences, sparsity and models of the Hessian."""
