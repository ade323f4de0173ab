"""The measures that choose where a model is run."""

__all__: list[str] = []
