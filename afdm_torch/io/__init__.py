"""Users' files: containers of samples and arrays, and files of frames."""
