"""The screening program: a lottery over bundles for each type, such that no lie pays."""
