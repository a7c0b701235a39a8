-- A Wireshark dissector for slimwire's trunk framing 2: see docs/trunk-format.md.
-- Copy it to the personal Lua plugin folder, or run `tshark -X lua_script:slimwire.lua`.
-- Keepalives and framing 1 are L2TP, and go to Wireshark's own dissector.

local UDP_PORT = 1701
local IP_PROTOCOL = 253
local ETHERTYPE = 0x88b5

local SHORT, LONG = 0x80, 0x40
local RUN, WITH_LENGTH, EMPTY = 0x80, 0xc0, 0xe0
local CHECK_LEN = 4
local ROHC, PLAIN = 0, 1
-- The first byte of a tunnel prefix: see docs/tunnels.md.
local TEMPLATE, FEW_WORDS, MANY_WORDS, STEPS, SECOND_STEPS, LAST_PREFIX = 0xe1, 0xe2, 0xe7, 0xe8, 0xec, 0xef

---@type table<integer, string>
local KINDS = {
    [0] = "ROHC", "Plain", "Deflated", "History", "VJ compressed", "VJ uncompressed", "Piece",
    [16] = "ROHC feedback", [17] = "VJ refresh", [18] = "Poll", [19] = "Measuring poll",
    [20] = "Acknowledgement", [21] = "Loss report", [22] = "History acknowledgement", [23] = "History reset",
}
---@type table<integer, integer>
local DIGEST_COUNTS = { [0] = 0, 1, 2, 3, 5, 8, 16, 32 }

local slimwire = Proto("slimwire", "slimwire trunk")
local fields = {
    form = ProtoField.string("slimwire.form", "Form"),
    lane = ProtoField.uint8("slimwire.lane", "Lane"),
    sequence = ProtoField.uint16("slimwire.sequence", "Sequence number, low 12 bits", base.DEC, nil, 0x0fff),
    session = ProtoField.uint16("slimwire.session", "Session", base.HEX),
    sequence_high = ProtoField.uint24("slimwire.sequence_high", "Sequence number, high 20 bits"),
    kind = ProtoField.uint8("slimwire.kind", "Subframe", base.DEC, KINDS),
    length = ProtoField.uint16("slimwire.length", "Length"),
    content = ProtoField.bytes("slimwire.content", "Content"),
    template = ProtoField.bytes("slimwire.tunnel.template", "Template of the tunnel's headers"),
    words = ProtoField.bytes("slimwire.tunnel.words", "Changing words of the tunnel's headers"),
    inner = ProtoField.bytes("slimwire.tunnel.rohc", "ROHC packet of the inner flow"),
    digest = ProtoField.uint32("slimwire.digest", "Digest", base.HEX),
    guard = ProtoField.uint8("slimwire.guard", "Guard", base.HEX),
    check = ProtoField.uint32("slimwire.check", "Check", base.HEX),
}
slimwire.fields = fields
local malformed = ProtoExpert.new(
    "slimwire.malformed", "The frame is cut short or malformed", expert.group.MALFORMED, expert.severity.ERROR)
slimwire.experts = { malformed }

local l2tp = DissectorTable.get("udp.port"):get_dissector(UDP_PORT)
-- It passes IPv6 on.
local raw_ip = Dissector.get("ip")

-- How many changing words the frame's previous packet had, if that is known.
---@type integer?
local previous_words

---@param content TvbRange A subframe that starts with a whole template.
---@return integer length The length of that template's prefix.
local function template_length(content)
    local words = content(1, 1):bitfield(1, 7) + content(1, 1):bitfield(0, 1) + content(2, 1):uint()
    local length = 3 + math.ceil(words / 4)
    for index = 0, words - 1 do
        length = length + 2 * content(3 + math.floor(index / 4), 1):bitfield(2 * (index % 4), 1)
    end
    return length
end

---@param content TvbRange A ROHC subframe.
---@param item TreeItem
local function add_tunnel_prefix(content, item)
    local first = content(0, 1):uint()
    local length
    if first < TEMPLATE or first > LAST_PREFIX then
        return
    elseif first == TEMPLATE then
        length = template_length(content)
    elseif first < MANY_WORDS then
        previous_words = first - FEW_WORDS
        length = 1 + 2 * previous_words
    elseif first < STEPS then
        previous_words = content(1, 1):uint()
        length = 2 + 2 * previous_words
    elseif previous_words then
        length = 1 + 2 * (previous_words - (first < SECOND_STEPS and 1 or 2))
    end
    if length and length > 0 and length < content:len() then
        item:add(first == TEMPLATE and fields.template or fields.words, content(0, length))
        item:add(fields.inner, content(length))
    end
end

---@param frame Tvb
---@param start integer
---@param length integer
---@param kind integer
---@param packet Pinfo
---@param tree TreeItem
local function add_subframe(frame, start, length, kind, packet, tree)
    local item = tree:add(fields.kind, frame(start, length), kind)
    item:add(fields.length, length):set_generated()
    if length > 0 then
        item:add(fields.content, frame(start, length))
        if kind == PLAIN then
            raw_ip:call(frame(start, length):tvb(), packet, item)
        elseif kind == ROHC and not pcall(add_tunnel_prefix, frame(start, length), item) then
            item:add_proto_expert_info(malformed)
        end
    end
end

---@param frame Tvb
---@param packet Pinfo
---@param tree TreeItem
---@return integer? count The number of subframes, or nil if the frame is malformed.
local function dissect_short(frame, packet, tree)
    local kind = frame(0, 1):bitfield(2, 2)
    local guard_len = kind == PLAIN and 0 or 1
    local length = frame:len() - 2 - guard_len - CHECK_LEN
    if length < 0 then
        return nil
    end
    tree:add(fields.lane, frame(0, 1), frame(0, 1):bitfield(1, 1))
    tree:add(fields.sequence, frame(0, 2))
    add_subframe(frame, 2, length, kind, packet, tree)
    if guard_len > 0 then
        tree:add(fields.guard, frame(2 + length, 1))
    end
    return 1
end

---@param frame Tvb
---@param packet Pinfo
---@param tree TreeItem
---@return integer? count The number of subframes, or nil if the frame is malformed.
local function dissect_long(frame, packet, tree)
    local is_full = frame(1, 1):bitfield(0, 1) == 1
    local at = is_full and 8 or 3
    local limit = frame:len() - CHECK_LEN * (1 + DIGEST_COUNTS[frame(1, 1):bitfield(1, 3)])
    if limit < at then
        return nil
    end
    tree:add(fields.lane, frame(0, 1), frame(0, 1):bitfield(2, 6))
    tree:add(fields.sequence, frame(1, 2))
    if is_full then
        tree:add(fields.session, frame(3, 2))
        tree:add(fields.sequence_high, frame(5, 3))
    end
    local kind, length, count = ROHC, 0, 0
    while at < limit do
        local header, repeats = frame(at, 1):uint(), 1
        at = at + 1
        if header >= EMPTY then
            kind, length = header - EMPTY, 0
        elseif header >= WITH_LENGTH then
            local length_len = frame(at, 1):bitfield(0, 1) + 1
            kind, length = header - WITH_LENGTH, frame(at, length_len):bitfield(1, 8 * length_len - 1)
            at = at + length_len
        elseif header >= RUN then
            repeats = header - RUN + 1
        else
            length = header
        end
        if at + repeats * length > limit or (length == 0 and header < WITH_LENGTH) then
            return nil
        end
        for _ = 1, repeats do
            add_subframe(frame, at, length, kind, packet, tree)
            at, count = at + length, count + 1
        end
    end
    for start = limit, frame:len() - 2 * CHECK_LEN, CHECK_LEN do
        tree:add(fields.digest, frame(start, CHECK_LEN))
    end
    return count
end

---@param frame Tvb
---@param packet Pinfo
---@param root TreeItem
---@return integer length
local function dissect(frame, packet, root)
    -- L2TP's own control messages also start with the top bit set, so ask for its version as well.
    local is_l2tp_control = frame:len() >= 4 and frame(0, 2):uint() == 0xc802 and frame(2, 2):uint() == frame:len()
    if frame:len() < 2 + CHECK_LEN or frame(0, 1):uint() < LONG or is_l2tp_control then
        return l2tp:call(frame, packet, root)
    end
    previous_words = nil
    local is_short = frame(0, 1):uint() >= SHORT
    local form = is_short and "short" or "long"
    local tree = root:add(slimwire, frame())
    tree:add(fields.form, frame(0, 1), form)
    local count = (is_short and dissect_short or dissect_long)(frame, packet, tree)
    if count then
        tree:add(fields.check, frame(frame:len() - CHECK_LEN))
    else
        tree:add_proto_expert_info(malformed)
    end
    packet.cols.protocol = "slimwire"
    packet.cols.info = string.format("A %s frame of %s subframe(s)", form, count or "unknown")
    return frame:len()
end

slimwire.dissector = dissect

local over_ethernet = Proto("slimwire_ethernet", "slimwire trunk over Ethernet")

---@param payload Tvb
---@param packet Pinfo
---@param root TreeItem
---@return integer length
function over_ethernet.dissector(payload, packet, root)
    if payload:len() < 2 or payload(0, 2):uint() > payload:len() - 2 then
        return 0
    end
    return 2 + dissect(payload(2, payload(0, 2):uint()):tvb(), packet, root)
end

DissectorTable.get("udp.port"):add(UDP_PORT, slimwire)
DissectorTable.get("ip.proto"):add(IP_PROTOCOL, slimwire)
DissectorTable.get("ethertype"):add(ETHERTYPE, over_ethernet)
