import type { Exchange } from '../../exchange/exchange.js'
import { restoreEtags } from '../../http/encoding.js'
import { within } from '../../telemetry/span.js'
import { ensureNesting, type NestedObserver } from './nesting.js'

/** Sends a request on to the handler, or to a mount further in, which then takes it over. */
export function proceed(exchange: Exchange, observer?: NestedObserver): void {
  const nesting = ensureNesting(exchange.incoming)
  restoreEtags(exchange.incoming.headers)
  nesting.depth++
  nesting.outer = observer
  within(observer?.telemetry.current, () => exchange.proceed(observer))
}
