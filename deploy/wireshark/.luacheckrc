read_globals = { "Dissector", "DissectorTable", "Proto", "ProtoExpert", "ProtoField", "base", "expert" }
