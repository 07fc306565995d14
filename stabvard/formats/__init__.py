"""Bytes in, readings out: one small module for each instrument or file format."""
