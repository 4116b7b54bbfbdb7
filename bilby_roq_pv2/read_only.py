"""A dict that cannot be changed. Unlike a mapping proxy, it pickles and is valid JSON."""

from typing import Any, NoReturn


class ReadOnlyDict(dict[str, Any]):
    """Subclasses say in ``refusal`` what is read-only, and what to do instead."""

    refusal = "This is read-only. Copy it with dict(...)."

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(self.refusal)

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type["ReadOnlyDict"], tuple[dict[str, object]]]:
        return type(self), (dict(self),)
