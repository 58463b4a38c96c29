"""What is said of each kind of rival, in English and Spanish.

`twin.locate_leak` gives these as notes, and alerts as evidence. Every run imports this, so it imports nothing.
"""

RIVAL_SENTENCES = {
    "sensor": [
        "The logger at '{subject}' seems to have jumped or drifted.",
        "El registrador de '{subject}' parece haber saltado o derivado.",
    ],
    "setting": [
        "The head or the setting of '{subject}' seems to have changed.",
        "La altura o la consigna de '{subject}' parece haber cambiado.",
    ],
    "valve": [
        "A valve or a pump at or near '{subject}' seems to have been opened or shut.",
        "Parece haberse maniobrado una válvula o una bomba en '{subject}' o cerca.",
    ],
    "leak": [
        "A second leak, or a large new demand, seems to have begun elsewhere.",
        "Parece haber empezado en otro lugar una segunda fuga o una gran demanda nueva.",
    ],
    "repair": [
        "Another leak, or a large demand, seems to have ended.",
        "Parece haber cesado otra fuga o una gran demanda.",
    ],
}
