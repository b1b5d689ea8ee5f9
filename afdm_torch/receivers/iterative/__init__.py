"""Receivers that equalise and denoise in turns."""
