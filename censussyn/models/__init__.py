"""Conditional models: one per file, behind the protocol in `protocol`. They see arrays, never Dask."""

from censussyn.models.cart import Cart
from censussyn.models.normal import Normal
from censussyn.models.protocol import Method

METHODS: dict[str, Method] = {"cart": Cart, "normal": Normal}
