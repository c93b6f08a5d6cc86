import { flag, required } from "../arguments.ts";
import type { RouterParameter } from "../parameters.ts";
import { MECHANISMS } from "./scram.ts";
import { AUTH_SCHEMA_VERSION, usersOf } from "./users.ts";

export const ACCESS_PARAMETERS: readonly [string, RouterParameter][] = [
  ["authenticationMechanisms", { get: () => [...MECHANISMS] }],
  ["authSchemaVersion", { get: () => AUTH_SCHEMA_VERSION }],
  [
    "enableLocalhostAuthBypass",
    {
      get: (router) => usersOf(router).allowsLocalhostException,
      set(router, value) {
        const isOn = required(flag).parse(value, "setParameter", "enableLocalhostAuthBypass");
        usersOf(router).allowsLocalhostException = isOn;
      },
    },
  ],
];
