"""Changes a site's settings for a user who does not open them.

An `editor.Editor` makes the new text, and leaves it as a `drafts.Draft`. A draft is checked and tried before it is
saved, and `versions` keeps what it replaces. Files that it brings into the site wait in `uploads` until then.
"""
