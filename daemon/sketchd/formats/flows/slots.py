"""Where the fields of a NetFlow or IPFIX record are read to.

The first slots are the columns of the flow table. These hold what must be worked out first.
"""

from sketchd.formats.flows.table import ADDRESS_WORDS, WIDTH

NO_SLOT = -1

SRC_6 = WIDTH
DST_6 = SRC_6 + ADDRESS_WORDS
(
    POST_PACKETS,
    POST_BYTES,
    REPLY_PACKETS,
    REPLY_BYTES,
    REPLY_FLAGS,
    EVENT,
    CONNECTION,
    INTERVAL,  # One packet in this many is taken;
    TAKEN,  # or a run of this many,
    PASSED,  # and then this many are passed over;
    DRAWN,  # or this many are drawn
    POPULATION,  # from this many;
    PROBABILITY,  # or each has this chance: a float of one word,
    PROBABILITY_REST,  # or of two.
    SAMPLER,
    DIRECTION,
    DOMAIN,
    TEMPLATE,
    PROCESS,
    FRAME_SIZE,
    FRAME_TYPE,
    FRAME_END,
    FRAME,  # This and the next get where their field starts, and not its value.
    IP_PACKET,
    SLOTS,
) = range(DST_6 + ADDRESS_WORDS, DST_6 + ADDRESS_WORDS + 25)
