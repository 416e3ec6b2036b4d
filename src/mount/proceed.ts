import type { Exchange, Watcher } from './exchange.js'
import { ensurePassage } from './passage.js'

/** Sends a request on to the handler, or to a mount further in, which then takes it over. */
export function proceed(exchange: Exchange, watcher?: Watcher & { handOver(): void }): void {
  const passage = ensurePassage(exchange.incoming)
  passage.depth++
  passage.outer = watcher
  exchange.proceed(watcher)
}
