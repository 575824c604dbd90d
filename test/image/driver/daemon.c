/* Stands in for nvidia-persistenced. It is slow to make its socket, and holds the GPU until someone writes to it. */
#include <dlfcn.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define STATE "/var/run/nvidia-persistenced"

int main(int count, char **words) {
  if (count != 2 || strcmp(words[1], "--uvm-persistence-mode") || !dlopen("libnvidia-cfg.so.1", RTLD_NOW)) return 1;
  if (daemon(0, 1)) return 1;
  int gpu = open("/dev/nvidia3", O_RDONLY);
  if (gpu < 0) return 1;
  mkdir(STATE, 0755);
  dprintf(creat(STATE "/nvidia-persistenced.pid", 0644), "%d\n", getpid());
  sleep(3);
  puts("the daemon holds the GPU");
  fflush(stdout);
  struct sockaddr_un address = { AF_UNIX, STATE "/socket" };
  bind(socket(AF_UNIX, SOCK_STREAM, 0), (struct sockaddr *)&address, sizeof address);
  char byte;
  return read(gpu, &byte, 1);
}
