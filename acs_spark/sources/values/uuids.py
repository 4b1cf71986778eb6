"""This module converts UUIDs, which tables store as 16 bytes, to and from their text."""

from __future__ import annotations

import uuid

import pyarrow as pa

BYTES = pa.binary(16)


def is_uuid(kind: pa.DataType) -> bool:
    """Return whether the type is 16 bytes. Any such value counts as a UUID, since many readers drop the annotation."""
    return getattr(kind, "storage_type", kind) == BYTES


def to_texts(values: pa.Array) -> pa.Array:
    """Return the text of each UUID, in lower case and with hyphens."""
    return pa.array([None if raw is None else str(uuid.UUID(bytes=raw)) for raw in values.to_pylist()], pa.string())


def from_texts(texts: pa.Array) -> pa.Array:
    """Return the bytes of each UUID, whose text may be in either case, with or without hyphens."""
    try:
        return pa.array([None if text is None else uuid.UUID(text).bytes for text in texts.to_pylist()], BYTES)
    except ValueError:
        raise pa.ArrowInvalid("a column of UUIDs is compared with text that is no UUID") from None
