"""The few changes to IPv4 packets that the relay needs."""

import struct
from typing import NamedTuple, Self

TCP, UDP = 6, 17
_SYN, _RST, _ACK = 0x02, 0x04, 0x10


class Packet(NamedTuple):
    """An IPv4 packet from a sandbox, with the fields that the relay decides by."""

    protocol: int
    source: bytes
    destination: bytes
    source_port: int
    destination_port: int
    segment: bytes  # from the TCP or UDP header on

    @classmethod
    def parse(cls, raw: bytes) -> Self | None:
        """None for anything but a whole IPv4 packet of TCP or UDP."""
        if len(raw) < 28 or raw[0] >> 4 != 4 or int.from_bytes(raw[6:8]) & 0x3FFF:
            return None
        segment = raw[(raw[0] & 15) * 4 :]
        if len(segment) < {TCP: 20, UDP: 8}.get(raw[9], 1 << 16):
            return None
        return cls(raw[9], raw[12:16], raw[16:20], int.from_bytes(segment[:2]), int.from_bytes(segment[2:4]), segment)

    @property
    def opens_connection(self) -> bool:
        return self.segment[13] & (_SYN | _ACK) == _SYN

    def turned_back(self, source_port: int, destination_port: int) -> bytes:
        """The same TCP segment, with the addresses swapped and these ports. Only the ports alter its checksum."""
        old = int.from_bytes(self.segment[16:18])
        checksum = (old + self.source_port + self.destination_port - source_port - destination_port) % 0xFFFF
        ports = struct.pack("!HH", source_port, destination_port)
        return self._reply(ports + self.segment[4:16] + checksum.to_bytes(2) + self.segment[18:])

    def refusal(self) -> bytes:
        """The reset that a closed port would answer this opening with."""
        acknowledged = (int.from_bytes(self.segment[4:8]) + 1) % 2**32
        start = struct.pack(
            "!HHIIBBH", self.destination_port, self.source_port, 0, acknowledged, 5 << 4, _RST | _ACK, 0
        )
        pseudo_header = self.destination + self.source + struct.pack("!HH", TCP, 20)
        return self._reply(start + _checksum(pseudo_header + start) + bytes(2))

    def udp_answer(self, payload: bytes) -> bytes:
        return self._reply(struct.pack("!HHHH", self.destination_port, self.source_port, 8 + len(payload), 0) + payload)

    def _reply(self, segment: bytes) -> bytes:
        start = struct.pack("!BBHHHBB", 0x45, 0, 20 + len(segment), 0, 0x4000, 64, self.protocol)
        addresses = self.destination + self.source
        return start + _checksum(start + addresses) + addresses + segment


def _checksum(words: bytes) -> bytes:
    # 2**16 is 1 modulo 0xFFFF, so this is the ones' complement sum of the 16-bit words, negated.
    return (-int.from_bytes(words) % 0xFFFF).to_bytes(2)
