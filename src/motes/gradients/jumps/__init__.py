"""Finding the jumps in a model that a parameter moves, which no particle gradient sees.

`switches` lists the places in the traced laws where a jump could arise. `probe` evaluates the laws
on both sides of each, to tell a jump from a kink. `search` puts the two together.
"""
