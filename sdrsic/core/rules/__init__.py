"""Update rules: how the weights of any basis follow the residual."""
