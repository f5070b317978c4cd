"""Other packages' own models, with gradients only or with their Hessians."""
