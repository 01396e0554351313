"""One call of the public interface, timed. planning.py runs this in this version and the release.

python planning_case.py FUNCTION FILE_BYTES CACHE...
"""

import json
import math
import sys
import time

import testbed

# The same for both versions, so that only the plans differ: IP, UDP and our header, and a report.
HEADER_BYTES, REPORT_BYTES, PAYLOAD_BYTES = 52, 50, 1448


def expected_wire_load(plan, file_bytes):
    sizes = [(signal.size * file_bytes, len(signal.receivers)) for signal in plan.signals]
    headers = sum(math.ceil(size / PAYLOAD_BYTES) * HEADER_BYTES for size, _ in sizes)
    return plan.load + (headers + sum(count * REPORT_BYTES for _, count in sizes)) / file_bytes


def main(function, file_bytes, *caches):
    network = testbed.load_topology(caches=",".join(caches), file_size=int(file_bytes))
    # Loading the solvers is not counted.
    testbed.plan([0.15, 0.3, 0.45, 0.6, 0.75])
    import highspy  # noqa: F401

    started = time.process_time()
    result = getattr(testbed, function)(network)
    figures = {"seconds": time.process_time() - started, "source": testbed.__file__}
    if isinstance(result, testbed.Plan):
        figures |= {"load": result.load, "wire": expected_wire_load(result, int(file_bytes))}
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
