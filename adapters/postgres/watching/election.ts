import type { Engine } from '../../../src/engine/engine.js'

type Lock = ReturnType<Engine['flights']['leaderLock']>

/**
 * Chooses one listener among the processes that watch one database with the same rules. With no
 * fleet, or cut off from it, every process is chosen.
 */
export class Election {
  #server: { readonly name: string; readonly lock: Lock } | undefined
  // The chosen listener also holds these two if it can. They tell a process that cannot connect, and
  // so cannot learn the server's name, that someone is listening.
  readonly #byAddress: Lock
  readonly #byRules: Lock

  constructor(
    private readonly engine: Engine,
    private readonly rules: string,
    address: string,
  ) {
    this.#byAddress = this.#lock(`at ${address}`)
    this.#byRules = this.#lock('anywhere')
  }

  /** Names the server that this process has reached. An address would not do, since one can have many. */
  async standFor(name: string): Promise<void> {
    if (this.#server?.name === name) return
    const earlier = this.#server
    this.#server = { name, lock: this.#lock(`on ${name}`) }
    await earlier?.lock?.resign()
  }

  /** Wins the election or stays the winner, if it can. The winner has to repeat this. */
  async claim(): Promise<boolean> {
    const isChosen = (await this.#server?.lock?.claim()) ?? true
    if (isChosen) await Promise.all([this.#byAddress?.claim(), this.#byRules?.claim()])
    return isChosen
  }

  async resign(): Promise<void> {
    await Promise.all([
      this.#server?.lock?.resign(),
      this.#byAddress?.resign(),
      this.#byRules?.resign(),
    ])
  }

  async isVacant(): Promise<boolean> {
    const lock = this.#server ? this.#byAddress : this.#byRules
    const isFree = (await lock?.claim()) ?? true
    if (isFree) await lock?.resign()
    return isFree
  }

  #lock(name: string): Lock {
    return this.engine.flights.leaderLock(`postgres ${this.rules} ${name}`)
  }
}
