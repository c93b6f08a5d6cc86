// How each selected row of a block reaches the sink. The routes are bytes, by the row's position in the selection.
import { scalarAt } from "../bson/scalar";
import { BLOCK_ROWS } from "./vector";

export enum Route {
  /** With its neighbours, in the loops of a kernel. Some kernels have nothing to do but count it. */
  kernel,
  /** By itself, with the sink's paths pinned to its values in the columns. */
  row,
  /** As a document, as in a scan without columns. */
  document,
}

export const ROUTES = memory.data(BLOCK_ROWS + 16, 16);

export function routeAt(position: i32): Route {
  return load<u8>(ROUTES + (position as usize)) as Route;
}

/** Sends the row by that route, unless it has a slower one already. */
export function divert(position: i32, route: Route): void {
  store<u8>(ROUTES + (position as usize), max(routeAt(position), route) as u8);
}

export function divertAll(count: i32, route: Route): void {
  const least = i8x16.splat(route as i8);
  for (let at = ROUTES; at < ROUTES + (count as usize); at += 16) v128.store(at, i8x16.max_u(v128.load(at), least));
}

/** Takes the rows whose value is of one of the kinds, which are given as bits, out of the kernel. */
export function divertKinds(values: usize, count: i32, kinds: u32): void {
  for (let i = 0; i < count; i++) if ((kinds >> scalarAt(values, i).kind) & 1) divert(i, Route.row);
}
