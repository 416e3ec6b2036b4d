import { restoreEtags } from '../../http/encoding.js'
import { within } from '../../telemetry/span.js'
import type { Exchange, ResponseObserver } from '../../exchange/exchange.js'
import { ensureNesting, type NestingState } from './nesting.js'

/** Sends a request on to the handler, or to a mount further in, which then takes it over. */
export function proceed(
  exchange: Exchange,
  watcher?: ResponseObserver & NestingState['outer'],
): void {
  const passage = ensureNesting(exchange.incoming)
  restoreEtags(exchange.incoming.headers)
  passage.depth++
  passage.outer = watcher
  within(watcher?.journey.current, () => exchange.proceed(watcher))
}
