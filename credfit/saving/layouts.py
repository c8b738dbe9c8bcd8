"""Turning objects into the records of a saved file and back, according to a table of layouts.

In a file, an object of one of the package's classes is a *record*: a tag that stands for the class,
and a set of named fields. A `Layout` gives the class of one tag, and a *reader* for each field. A
reader is a function that checks the type of the value in a file, and returns what the object is to
hold. `credfit.saving.records` has the layouts of a fitted model, and `credfit.rates.records` those
of a rate table.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from credfit.saving.codec import DamageError, TaggedRecord, expect
from credfit.saving.field_readers import Reader


class Layout(NamedTuple):
    """The class that a tag stands for, and the reader of each field in the order of writing."""

    record_class: type
    readers: dict[str, Reader]


@dataclass(frozen=True)
class RecordFormat:
    """A set of layouts, by their tags.

    Attributes
    ----------
    attribute_of_field
        The attribute's name, for each field that is called otherwise in its class than in the file.
    prepare
        A function that is applied to every value before it is written.
    """

    layouts: Mapping[str, Layout]
    attribute_of_field: Mapping[str, str] = field(default_factory=dict)
    prepare: Callable[[Any], Any] = lambda value: value

    def from_record(self, record: Any, *tags: str) -> Any:
        """Build the object that a record stands for, along with all the objects within it.

        Raise a `DamageError` unless the record has one of the tags, and exactly the fields of that
        tag, each of the right type.
        """
        expect(isinstance(record, TaggedRecord) and record.tag in tags, f"a missing {tags[0]}")
        layout = self.layouts[record.tag]
        expect(record.fields.keys() == layout.readers.keys(), f"the fields of {record.tag}")
        attributes = {}
        for name, read_field in layout.readers.items():
            try:
                value = read_field(record.fields[name])
            except DamageError as error:
                # The error has a message already if it arose in a record within this field.
                raise DamageError(str(error) or f"{record.tag}.{name}") from None
            attributes[self.attribute_of_field.get(name, name)] = value
        return layout.record_class(**attributes)

    def to_record(self, value: Any) -> Any:
        """Replace each object of a saved class by its record, also in tuples and dictionaries.

        Any other value, such as a number or an array, is returned as it is.
        """
        value = self.prepare(value)
        for tag, layout in self.layouts.items():
            if type(value) is layout.record_class:
                fields = {
                    name: self.to_record(getattr(value, self.attribute_of_field.get(name, name)))
                    for name in layout.readers
                }
                return TaggedRecord(tag, fields)
        if isinstance(value, tuple):
            return tuple(map(self.to_record, value))
        if isinstance(value, dict):
            return {key: self.to_record(item) for key, item in value.items()}
        return value
