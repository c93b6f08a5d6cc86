import type { Dashboard } from "../../../core/doors/index.ts";
import type { ClusterStatus } from "../../../core/doors/status/types.ts";

export function loginAs(name: string, password: string): RequestInit {
  return { headers: { Authorization: `Basic ${Buffer.from(`${name}:${password}`).toString("base64")}` } };
}

export async function statusOf({ url }: Dashboard, request?: RequestInit): Promise<ClusterStatus> {
  return (await fetch(`${url}status.json`, request)).json();
}
