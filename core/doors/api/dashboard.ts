// The dashboard lies in the layer above this one, so the package's entry point hands it down.
import type { Service } from "../service.ts";

export interface DashboardOptions {
  /** A port on 127.0.0.1. 0, the default, is any free one. */
  readonly port?: number;
  /** Whether viewers must log in. By default they must once the client has listened with `auth`. */
  readonly auth?: boolean;
}

export interface Dashboard {
  /** It has a secret path. Without that or a login, the dashboard hides bounds and queries. */
  readonly url: string;
  readonly port: number;
  /** Closes the port. The cluster stays open. */
  close(): Promise<void>;
}

export type StartDashboard = (
  cluster: Pick<Service, "connect" | "members">,
  options: DashboardOptions,
  listensWithAuth: () => boolean,
) => Promise<Dashboard>;

export const dashboardModule = {
  load: (): Promise<{ startDashboard: StartDashboard }> =>
    Promise.reject(new Error("The dashboard is there only through the package's entry point")),
};
