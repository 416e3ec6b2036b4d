import { Inject, Module, type Type } from '@nestjs/common'
import { ModulesContainer } from '@nestjs/core'
import type { Engine } from '../../src/engine/engine.js'

/** Nest starts modules from the greatest `distance` to the least, and stops them the other way. */
export function setDistance(modules: ModulesContainer, type: Type, distance: number): void {
  for (const module of modules.values()) if (module.metatype === type) module.distance = distance
}

/** Lets background runs end before any module of the app closes what they use. */
export class Drain {
  /** It is set when the app has started. */
  engine: Engine | undefined
  #resume: (() => void) | undefined

  constructor(modules: ModulesContainer) {
    setDistance(modules, Drain, -1)
  }

  async onModuleDestroy(): Promise<void> {
    this.#resume ??= await this.engine?.pauseBackground()
  }

  onApplicationShutdown(): void {
    this.#resume?.()
    this.#resume = undefined
  }
}

Module({})(Drain)
Inject(ModulesContainer)(Drain, undefined, 0)
