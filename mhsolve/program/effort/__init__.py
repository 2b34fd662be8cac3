"""The program of an agent whose action is continuous.

It has a block for every action in a range, and in each an obedience row for every other. For given
recommendations and deviations it is a lottery program, a `Slate`, with one more kind of local row:
the first-order condition, which stands for the deviations that are infinitely near.
"""
