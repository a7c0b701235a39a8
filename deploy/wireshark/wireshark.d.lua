---@meta
-- The parts of Wireshark's Lua API that the dissector uses, for the type checker.

---@class TvbRange
---@field uint fun(self: TvbRange): integer
---@field bitfield fun(self: TvbRange, position: integer, length: integer): integer
---@field tvb fun(self: TvbRange): Tvb
---@field len fun(self: TvbRange): integer

---@class Tvb
---@field len fun(self: Tvb): integer
---@overload fun(offset?: integer, length?: integer): TvbRange

---@class Pinfo
---@field cols table<string, string>

---@class TreeItem
---@field add fun(self: TreeItem, field: table, ...: TvbRange|integer|string): TreeItem
---@field set_generated fun(self: TreeItem)
---@field add_proto_expert_info fun(self: TreeItem, expert: table)
