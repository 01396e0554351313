-- A Wireshark dissector for the delivery datagrams of d2d-testbed.
--
--   wireshark -X lua_script:d2d.lua round.pcapng
--
-- Peers pick their ports freely, so a datagram is recognised by its version and its length.
-- Numbers are little-endian.

local d2d = Proto("d2d", "D2D testbed delivery")

local VERSION = 0xD
local HEADER_BYTES, REPORT_BYTES, GAP_BYTES, CRC_BYTES = 24, 22, 13, 4
local REPORT = 3
local KINDS = {
    [0] = "source", "parity", "poll", "report", "unicast probe", "multicast probe",
}

local field = {
    kind = ProtoField.uint8("d2d.kind", "Kind", base.DEC, KINDS, 0x07),
    wants_report = ProtoField.bool("d2d.wants_report", "Wants a report", 8, nil, 0x08),
    checksum = ProtoField.uint32("d2d.checksum", "Checksum", base.HEX),
    token = ProtoField.uint32("d2d.token", "Round's token", base.HEX),
    stream = ProtoField.uint32("d2d.stream", "Stream"),
    repair = ProtoField.uint8("d2d.repair", "Repair number"),
    length = ProtoField.uint16("d2d.length", "Length"),
    position = ProtoField.uint32("d2d.position", "Position"),
    serial = ProtoField.uint32("d2d.serial", "Serial number"),
    payload = ProtoField.bytes("d2d.payload", "Payload"),
    receiver = ProtoField.uint8("d2d.report.receiver", "Receiver"),
    arrived = ProtoField.uint32("d2d.report.arrived", "Datagrams arrived"),
    whole_blocks = ProtoField.uint32("d2d.report.whole_blocks", "Complete blocks"),
    block = ProtoField.uint32("d2d.report.block", "Incomplete block"),
    needs = ProtoField.uint8("d2d.report.needs", "Datagrams needed"),
}
d2d.fields = field

local function has_version(tag)
    return math.floor(tag:uint() / 16) == VERSION
end

local function is_stream_datagram(buffer)
    return buffer:len() >= HEADER_BYTES and has_version(buffer(12, 1))
        and buffer(14, 2):le_uint() == buffer:reported_len()
end

local function is_report(buffer)
    local gap_bytes = buffer:len() - REPORT_BYTES - CRC_BYTES
    return gap_bytes >= 0 and gap_bytes % GAP_BYTES == 0
        and buffer(0, 1):uint() == VERSION * 16 + REPORT
end

local function dissect_stream_datagram(buffer, tree)
    tree:add_le(field.checksum, buffer(0, 4))
    tree:add_le(field.token, buffer(4, 4))
    tree:add_le(field.stream, buffer(8, 4))
    tree:add(field.kind, buffer(12, 1))
    tree:add(field.wants_report, buffer(12, 1))
    tree:add(field.repair, buffer(13, 1))
    tree:add_le(field.length, buffer(14, 2))
    tree:add_le(field.position, buffer(16, 4))
    tree:add_le(field.serial, buffer(20, 4))
    if buffer:len() > HEADER_BYTES then
        tree:add(field.payload, buffer(HEADER_BYTES))
    end
    return string.format("%s, stream %d, position %d", KINDS[buffer(12, 1):uint() % 8],
        buffer(8, 4):le_uint(), buffer(16, 4):le_uint())
end

local function dissect_report(buffer, tree)
    tree:add(field.kind, buffer(0, 1))
    tree:add(field.receiver, buffer(1, 1))
    tree:add_le(field.token, buffer(2, 4))
    tree:add_le(field.stream, buffer(6, 4))
    tree:add_le(field.serial, buffer(10, 4))
    tree:add_le(field.arrived, buffer(14, 4))
    tree:add_le(field.whole_blocks, buffer(18, 4))
    for at = REPORT_BYTES, buffer:len() - CRC_BYTES - GAP_BYTES, GAP_BYTES do
        tree:add_le(field.block, buffer(at, 4)):add(field.needs, buffer(at + 4, 1))
    end
    return string.format("report, stream %d", buffer(6, 4):le_uint())
end

local function dissect(buffer, info, root)
    local dissect_kind = is_stream_datagram(buffer) and dissect_stream_datagram
        or is_report(buffer) and dissect_report
    if not dissect_kind then
        return false
    end
    info.cols.protocol = "D2D"
    info.cols.info = dissect_kind(buffer, root:add(d2d, buffer()))
    return true
end

d2d:register_heuristic("udp", dissect)
