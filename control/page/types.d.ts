// The JSON that the daemon sends. The OpenAPI document describes the part of it that is in the API.

/** Totals, or the same for one second. `saving` is null while there is next to no traffic. */
interface Figures { packets: number; plain: number; wire: number; saving: number | null }

interface Drop { reason: string; text: string; count: number }

interface Appliance {
  version: string;
  uptime_seconds: number;
  problems: string[];
  rate: Figures;
}

interface LinkRow {
  name: string;
  type: string;
  state: string;
  far_end: string;
  description: string | null;
  rtt_seconds: number | null;
  rate: Figures;
  contexts: number;
  drops: number;
  advice: number;
}

interface Port {
  name: string;
  mode: string;
  reason: string | null;
  queues: number;
  rx_frames: number;
  tx_frames: number;
  kernel_drops: Drop[];
}

interface Overview {
  appliance: Appliance;
  total: Figures;
  states: Record<string, number>;
  ports: Port[];
  kernel_path: boolean;
  drops: Drop[];
  matches: number;
  offset: number;
  page_size: number;
  links: LinkRow[];
  busiest: string[];
}

interface QueueClass { class: string; packets: number; delay_seconds: number | null; drops: number; marks: number }

interface LinkDetails extends LinkRow {
  cause: string | null;
  prefixes: string[] | null;
  directions: { direction: string; rate: Figures; total: Figures }[];
  drop_reasons: Drop[];
  advice_texts: string[];
  classes: QueueClass[];
  facts: [string, string][];
}

interface LinkPage { appliance: Appliance; link: LinkDetails | null }

interface Volume { packets: number; plain_bytes: number; wire_bytes: number }

interface Usage {
  months: { month: string; tx: Volume; rx: Volume }[];
  days: { day: string; tx: Volume; rx: Volume }[];
}

interface Flows {
  flows: { flow: string; direction: string; packets_per_second: number; bytes_per_second: number }[];
}

interface Contexts {
  contexts: {
    id: string; codec: string; method: string; direction: string; state: string; flow: string | null; prefix?: string;
    packets: number; bytes_saved: number;
  }[];
}

interface RadioNode {
  mac: string;
  addresses: { address: string }[];
  gateway: string;
  parent: string | null;
  next_hop: string | null;
  hops: number | null;
  rssi_dbm: number | null;
  link_quality: number;
  idle_seconds: number;
}

interface Nodes { nodes: RadioNode[]; next: string | null }

interface Radio {
  radios: { name: string; state: string; last_error: string | null; firmware: string | null }[];
  dodag: { id: string; mode: string; version: number; routes: number } | null;
  security: { level: number; error: string | null } | null;
}

/** What an element may contain. Text is always inserted as text. */
type Content = Node | string | null | false;
