"""From a lottery between near neighbours to exact continuous choices."""
