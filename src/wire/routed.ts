import { isRegExp } from 'node:util/types'
import type { Routed } from '../exchange/exchange.js'
import { splitTarget } from '../http/target.js'
import type { RoutedRequest } from './raw-exchange.js'

/** The mount point of the router that a request is in. Express unsets it when the request leaves. */
export const baseUrlOf = (incoming: object) => (incoming as { baseUrl?: string }).baseUrl ?? ''

/** Where Express has routed a request so far. `outerBase` is left off the mount point. */
export function routedIn(incoming: RoutedRequest, outerBase = ''): Routed {
  const base = baseUrlOf(incoming)
  const route = incoming.route?.path as string | RegExp | string[] | undefined
  return {
    base: base.startsWith(outerBase) ? base.slice(outerBase.length) : base,
    path: splitTarget(incoming.url ?? '/').path,
    route: isRegExp(route) ? route.source : route?.toString(),
  }
}
