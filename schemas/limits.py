"""The largest problems that polyrate takes on. Beyond them it refuses before taking memory."""

MAX_DOFS = 20_000  # of a frame or of matrices, which are sparse
MAX_DENSE_DOFS = 2_000  # of the other types
MAX_STORED_DOFS = 1_000  # of a structure whose results hold every DOF unasked
MAX_PARAMETERS = 200
MAX_CHANNELS = 1_000  # sensors and inputs in one study
MAX_STEPS = 50_000_000  # also the most rows in a file, and the most samples in a channel
MAX_CELLS = 500_000_000  # steps times channels

MAX_COLUMNS = 20_000  # in one data file
MAX_FILE_BYTES = 20 * 10**9
MAX_WHOLE_FILE_BYTES = 10**9  # for formats that are loaded whole, and after decompression
MAX_UNPACKED_BYTES = 10**9  # written to disk from one record's zips and gzips
MAX_ZIP_MEMBERS = 10_000  # in one record's zips
MAX_PACKING_DEPTH = 4  # zips within zips
MAX_STUDY_BYTES = 5 * 10**6
MAX_CONDITIONS = 8  # each adds several terms to the regression of a trend
