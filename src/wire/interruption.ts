import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Interruption } from '../exchange/exchange.js'
import { isClosed, isHttp2 } from './raw-head.js'

/** Calls `onClose` when the response closes, with the cause to assume if it was incomplete. */
export function watchClose(
  incoming: IncomingMessage,
  outgoing: ServerResponse,
  onClose: (how: Interruption) => void,
) {
  if (isClosed(outgoing)) return onClose('client-unnoticed')
  const { socket } = incoming
  let noticed = false
  const socketListeners = socket.listenerCount('close')
  outgoing.once('close', () => {
    const clientLeft =
      !outgoing.errored && (isHttp2(outgoing) || socket.readableEnded || socket.errored)
    if (!clientLeft) onClose('broken')
    else if (noticed || socket.listenerCount('close') > socketListeners) onClose('client')
    else onClose('client-unnoticed')
  })
  const onListener = (event: string | symbol) => {
    noticed ||= event === 'close' || event === 'aborted'
  }
  incoming.on('newListener', onListener)
  outgoing.on('newListener', onListener)
}
