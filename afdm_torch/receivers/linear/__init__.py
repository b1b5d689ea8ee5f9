"""Receivers that equalise once."""
