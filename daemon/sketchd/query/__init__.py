"""From the text of a query to its answer: grammar, views of series, estimators and intervals."""

from sketchd.query.language.parser import Query, parse

__all__ = ["Query", "parse"]
