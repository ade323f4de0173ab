"""Choosing columns one after another, for what each adds to those before it."""

from ._forward import ForwardSelection
