import struct

from harbor_env.sandboxes.supervisor.exec_channel import FrameCounter


def test_the_end_of_a_frame_is_found_wherever_the_stream_is_cut():
    frames = [struct.pack("<IIB", size, 7, 1) + b"\0" * size for size in (0, 20, 3)]
    stream, ends = b"".join(frames), {0, 9, 38, 50}
    for first in range(len(stream) + 1):
        for second in range(first, len(stream) + 1):
            counter = FrameCounter().after(stream[:first]).after(stream[first:second])
            assert counter.is_between_frames == (second in ends)
