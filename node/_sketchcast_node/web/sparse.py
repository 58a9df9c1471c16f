"""How `publish` uploads a sparse file without its holes. Private, like the peers' protocol.

The body is a series of extents in rising order, each a header and its bytes. The last is empty,
and lies at the file's end.
"""

import struct

MEDIA_TYPE = "application/x-sketchcast-extents-1"
EXTENT = struct.Struct(">QQ")  # offset and length
