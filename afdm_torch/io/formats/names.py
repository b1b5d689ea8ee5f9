"""The formats' names, which a command's help lists without loading their readers."""

RAW_DTYPES = {"cu8": "u1", "cs8": "i1", "cu16": "<u2", "sc16": "<i2", "cf32": "<f4", "cf64": "<f8"}
FORMATS = (*RAW_DTYPES, "wav", "csv", "npy", "mat", "sigmf")
