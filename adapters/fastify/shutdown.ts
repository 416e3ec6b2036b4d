import type { FastifyInstance } from 'fastify'
import type { Engine } from '../../src/engine/engine.js'
import { onCloseFirst } from './internals.js'

/**
 * Makes `app.close()` wait for background runs before any of the app's hooks closes what they use.
 * A `preClose` hook would not do. It comes after those that were added earlier, and if it outlasts
 * `pluginTimeout`, Fastify skips the later ones.
 */
export function drainOnClose(app: FastifyInstance, engine: Engine): void {
  let resume: (() => void) | undefined
  app.addHook('onReady', (done) => {
    onCloseFirst(app, async () => void (resume = await engine.pauseBackground()))
    done()
  })
  // The server has closed by now, so only another app with the same cache can start a refresh.
  app.addHook('onClose', (_, done) => {
    resume?.()
    done()
  })
}
