"""The stored twin of a message, which lets the message change while users' data stays as it is."""

from typing import Self, TypeVar

import msgspec

Message = TypeVar("Message", bound=msgspec.Struct)


class Stored(msgspec.Struct):
    """Its attributes pair with the message's by name. To rename one, rename both, and give the twin
    `msgspec.field(name=OLD)`. A field that the twin lacks is not stored."""

    @classmethod
    def of(cls, message: msgspec.Struct) -> Self:
        return cls(**{name: getattr(message, name) for name in cls.__struct_fields__})

    def load(self, shape: type[Message]) -> Message:
        return shape(**msgspec.structs.asdict(self))
