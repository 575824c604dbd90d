/*
 * Stands in for NVIDIA's driver, with one GPU whose minor number is 3. It lists the GPU late, and notes in
 * /proc/driver/nvidia/openers who has opened it. A read waits until someone writes.
 */
#include <crypto/aead.h>
#include <linux/firmware.h>
#include <linux/fs.h>
#include <linux/module.h>
#include <linux/proc_fs.h>
#include <linux/seq_file.h>

static int NVreg_NvLinkDisable;
module_param(NVreg_NvLinkDisable, int, 0444);
MODULE_LICENSE("GPL");

static char openers[256];
static DECLARE_COMPLETION(written);

static int show(struct seq_file *file, void *unused) {
  seq_puts(file, file->private);
  return 0;
}

static int gpu_open(struct inode *inode, struct file *file) {
  const struct firmware *firmware;
  int error = request_firmware(&firmware, "nvidia/" VERSION "/gsp_ga10x.bin", NULL);
  if (error) return error;
  release_firmware(firmware);
  snprintf(openers + strlen(openers), sizeof openers - strlen(openers), "%s %d\n", current->comm, iminor(inode));
  return 0;
}

static ssize_t gpu_read(struct file *file, char __user *bytes, size_t size, loff_t *at) {
  return wait_for_completion_interruptible(&written);
}

static ssize_t gpu_write(struct file *file, const char __user *bytes, size_t size, loff_t *at) {
  complete_all(&written);
  return size;
}

static const struct file_operations operations = { .open = gpu_open, .read = gpu_read, .write = gpu_write };

static void list_gpu(struct work_struct *work) {
  struct proc_dir_entry *gpu = proc_mkdir("driver/nvidia/gpus/0000:01:00.0", NULL);
  proc_create_single_data("information", 0444, gpu, show, "Model: \t\t Stand-in\nDevice Minor: \t 3\n");
}
static DECLARE_DELAYED_WORK(listing, list_gpu);

static int __init start(void) {
  if (IS_ERR(crypto_alloc_aead("gcm(aes)", 0, 0))) return -ENOENT;
  __register_chrdev(195, 0, 248, "nvidia", &operations);
  __register_chrdev(195, 255, 1, "nvidiactl", &operations);
  proc_mkdir("driver/nvidia", NULL);
  proc_mkdir("driver/nvidia/gpus", NULL);
  proc_create_single_data("driver/nvidia/openers", 0444, NULL, show, openers);
  schedule_delayed_work(&listing, 2 * HZ);
  return 0;
}
module_init(start);
