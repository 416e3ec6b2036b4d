import type { FastifyReply, FastifyRequest } from 'fastify'
import { scopeOf } from '../../src/mount/request/nesting.js'
import type { Mount } from '../../src/mount/request/mount.js'

/** The look-up comes after the app's hooks, and what those load can end up in the response too. */
export function observeHooks(
  { engine }: Mount,
  { raw }: FastifyRequest,
  reply: FastifyReply,
  next: () => void,
): void {
  const scope = scopeOf(engine, raw)
  scope.run(next)
  // A hit closes no scope, and neither does a request that a hook answers.
  if (!scope.isOpen) return
  if (reply.raw.writableEnded) scope.close()
  else reply.raw.once('finish', () => scope.close())
}
