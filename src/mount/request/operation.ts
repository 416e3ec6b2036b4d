import type { Exchange } from '../../exchange/exchange.js'
import { splitTarget } from '../../http/target.js'
import type { Classifier, OperationKind } from '../../rules/safe.js'
import { unwatched } from '../../wire/header-reads.js'
import { parsedBodyOf } from './body.js'
import { ensureNesting } from './nesting.js'

/**
 * Asks a rule's classifier what a request does. If it cannot tell yet, it is asked again when the
 * request has been answered, since the app has parsed even a large body by then.
 */
export function classify(
  classifier: Classifier,
  exchange: Exchange,
  bytes: Buffer | undefined,
): OperationKind {
  const { incoming, url } = exchange
  const { method = '' } = incoming
  const { 'content-type': contentType, 'content-encoding': coding } = unwatched(incoming.headers)
  const { query } = splitTarget(url)
  const ask = () => {
    // The app carries out what its parser gave it, which a layer may have changed since.
    const parsed = incoming.readableDidRead ? parsedBodyOf(exchange) : undefined
    const body = parsed ?? (coding === undefined ? bytes : undefined)
    return classifier.kindOf({ method, query, contentType, body })
  }
  const kind = ask()
  if (kind === 'unknown' || kind === 'write')
    ensureNesting(incoming).wroteDespite = (...answer) => classifier.wroteDespite(ask(), ...answer)
  if (kind === 'unknown') {
    ensureNesting(incoming).provesSafe = (response) =>
      ['read', 'neither'].includes(ask()) ||
      (response !== undefined && classifier.wasRefused(response))
  }
  return kind
}
