"""Config fields, made from the options' own definitions."""

import typing
from typing import Any

import lsst.pex.config as pex_config

from ..patch_options import DEFINITIONS


def field(name: str) -> Any:
    """Return the config field of an option."""
    default, dtype, doc, choices, within = (
        DEFINITIONS[name][key] for key in ("default", "dtype", "doc", "choices", "within")
    )
    common, items = {"doc": doc, "default": default, "optional": default is None}, typing.get_args(dtype)
    if typing.get_origin(dtype) is dict:
        return pex_config.DictField(keytype=items[0], itemtype=items[1], **common)
    if typing.get_origin(dtype) is list:
        return pex_config.ListField(
            dtype=items[0], itemCheck=choices.__contains__ if choices else None, **common
        )
    if choices:
        return pex_config.ChoiceField(dtype=dtype, allowed=dict.fromkeys(choices, ""), **common)
    if within:
        return pex_config.RangeField(dtype=dtype, min=within[0], max=within[1], inclusiveMax=True, **common)
    return pex_config.Field(dtype=dtype, **common)
