"""Users' own data: files of frames and recordings from radios."""
