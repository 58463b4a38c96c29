"""Names at once all the keys that a file needs, by reading it again with a trial value for each."""

from collections.abc import Callable

from schemas.errors import InputError
from schemas.settings.source import Source


def all_refusals(first: InputError, source: Source, read: Callable[[Source], object]) -> str:
    """The first refusal's message, and those that would follow it as each missing key was set."""
    messages, error = [str(first)], first
    tried: dict[str, object] = {}
    while error.trial and not tried.keys() & error.trial.keys():
        tried |= error.trial
        try:
            read(source.model_copy(update=tried))
            break
        except InputError as following:
            error = following
        # A refusal that asks for no key may come from a wrong trial value, and would mislead.
        if error.trial and not tried.keys() & error.trial.keys():
            messages.append(str(error))
    if len(messages) > 1:
        messages.append(f"So its [[source]] needs {len(messages)} more keys: {', '.join(tried)}.")
    return "\n".join(messages)
