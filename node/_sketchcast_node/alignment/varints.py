"""How a question starts: its kind, and some numbers. Imports nothing heavy."""

from _sketchcast_node.alignment.dialogue import BadQuestionError

HASHES, GAPS, ROWS = range(3)  # the kinds of question about a file


def write_numbers(*numbers: int) -> bytes:
    """As LEB128: seven bits to a byte, lowest first, the top bit set in all but the last."""
    text = bytearray()
    for number in numbers:
        while number > 127:
            text.append(number & 127 | 128)
            number >>= 7
        text.append(number)
    return bytes(text)


def read_numbers(text: bytes, count: int) -> tuple[list[int], bytes]:
    """The numbers at the start of the text, and the rest of it."""
    numbers, number, shift = [], 0, 0
    for used, byte in enumerate(text[: 10 * count], 1):
        number, shift = number | (byte & 127) << shift, shift + 7
        if byte < 128:
            numbers.append(number)
            number = shift = 0
            if len(numbers) == count:
                return numbers, text[used:]
    raise BadQuestionError("a question is cut short")
