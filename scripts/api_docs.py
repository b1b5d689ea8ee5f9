"""Build the API reference from the docstrings, into build/api."""

import sys
from pathlib import Path

import pdoc

if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "build/api")
    pdoc.render.configure(docformat="markdown", show_source=True)
    pdoc.pdoc("afdm_torch", "afdm_torch.analysis", "afdm_torch.training", output_directory=folder)
    print(f"Open {folder / 'afdm_torch.html'}")
