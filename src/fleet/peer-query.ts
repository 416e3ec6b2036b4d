import type { Tier } from '../store/tier.js'
import type { Coordinator, Message } from './coordinator.js'

const WAIT_MS = 1500

/**
 * Sends a query to all other live processes and collects their answers. Nothing is sent or kept
 * between queries.
 */
export class PeerQuery {
  /** Computes this process's answer to a query. */
  #describe: (question: unknown) => unknown = () => null
  readonly #open = new Map<number, (from: string, answer: unknown) => void>()
  #asked = 0

  constructor(
    private readonly coordinator: Coordinator,
    private readonly tier: Tier,
    private readonly member: string,
  ) {}

  answerWith(describe: (question: unknown) => unknown): void {
    this.#describe = describe
  }

  /**
   * Resolves to each member's answer, which is undefined for a member that did not reply in time.
   * Resolves to undefined if the store is unreachable.
   */
  async ask(question: unknown): Promise<Map<string, unknown> | undefined> {
    const { coordinator, tier, member } = this
    if (tier.state !== 'closed') return undefined
    const id = ++this.#asked
    let cancel = () => {}
    try {
      const others = (await tier.breaker.timed(() => coordinator.members())).filter(
        (one) => one !== member,
      )
      const answers = new Map<string, unknown>(others.map((one) => [one, undefined]))
      if (others.length === 0) return answers
      const silent = new Set(others)
      const complete = new Promise<void>((resolve) => {
        cancel = coordinator.clock.after(WAIT_MS, resolve)
        this.#open.set(id, (from, answer) => {
          answers.set(from, answer)
          if (silent.delete(from) && silent.size === 0) resolve()
        })
      })
      await tier.breaker.timed(() =>
        coordinator.tell({ kind: 'question', from: member, id, body: question }),
      )
      await complete
      return answers
    } catch {
      return undefined
    } finally {
      cancel()
      this.#open.delete(id)
    }
  }

  heard({ kind, from, id, body }: Extract<Message, { id: number }>): void {
    if (from === this.member) return
    if (kind === 'answer') return this.#open.get(id)?.(from, body)
    const answer = { kind: 'answer', from: this.member, id, body: this.#describe(body) } as const
    this.coordinator.tell(answer, from).catch(() => {})
  }
}
