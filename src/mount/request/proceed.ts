import type { Exchange } from '../../exchange/exchange.js'
import { within } from '../../telemetry/span.js'
import { restoreEtags } from '../../wire/etag-suffix.js'
import { keepReadable } from '../../wire/request-body.js'
import { ensureNesting, type NestedObserver } from './nesting.js'

/** Sends a request on to the handler, or to a mount further in, which then takes it over. */
export function proceed(exchange: Exchange, observer?: NestedObserver): void {
  const nesting = ensureNesting(exchange.incoming)
  restoreEtags(exchange.incoming)
  if (nesting.isSafe) keepReadable(exchange.incoming)
  nesting.depth++
  nesting.outer = observer
  const next = () => within(observer?.telemetry.current, () => exchange.proceed(observer))
  if (observer?.scope) observer.scope.run(next)
  else next()
}
