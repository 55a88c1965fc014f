"""How much a stored file may ask of the loader. `docs/formats.md` states these limits."""

HEADER_BYTES = 2**28
"""Of JSON. A million labelled rows take up to a third of this."""
NUM_ARRAYS = 10**6
DEPTH = 100
"""Of descriptions within descriptions. A sampler's result reaches about 15."""
EXPANSION, ALLOWANCE = 2, 2**24
"""A description may build so many times the bytes of the file's arrays, and so many bytes more."""
