"""This module declares the roles that an option can give to one column, such as that of --groups.

The sources go by this list alone. They find such a column by its name, leave it out of the features, read it from a
label table or a transposed file, and accept an array in its place. A new role is one more entry in `ROLES`.
"""

from __future__ import annotations

from typing import NamedTuple


class Role(NamedTuple):
    """A role says what one column is for, and how its values must be read."""

    option: str
    """`option` is the field of `Options` that names the column."""
    purpose: str
    """`purpose` says what the column does, in a message that refuses it for another use."""
    example: str
    """`example` describes a typical such column, in a message that refuses an unsuitable one."""
    is_key: bool = False
    """A key's values are names. They are read as text, so that 0117 and 117 stay apart."""
    is_outcome: bool = False
    """An outcome is a part of the label. It is exported with the label, and is never a category."""


EVENT = Role("event", purpose="is the label", example="a status", is_outcome=True)
SITE = Role("segment_by", purpose="makes the segments", example="a site", is_key=True)
GROUP = Role("groups", purpose="makes the groups", example="a patient's id", is_key=True)

ROLES = (EVENT, SITE, GROUP)
ROLE_OPTIONS = tuple(role.option for role in ROLES)
TYPING_OPTIONS = ("categorical", "labels", "label_type", *ROLE_OPTIONS)
"""The typing options decide which columns of a text file are read as text, even if they look like numbers."""
